"""Optional dependencies."""

from importlib import import_module


def require(extra: str, *modules: str) -> None:
    for module in modules:
        try:
            import_module(module)
        except ImportError as error:
            raise ImportError(
                f"This part of jaxqr needs {module}. In a clone of jaxqr, run: "
                f'pip install ".[{extra}]"'
            ) from error
