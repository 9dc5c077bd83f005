from tests.processes import substation

__all__ = ["substation"]
