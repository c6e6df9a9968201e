"""Seeded problems of many kinds, each fit checked against an independent optimum."""
