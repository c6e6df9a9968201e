"""What an eager call tells its caller: why a fit fell short, and how far it has come."""
