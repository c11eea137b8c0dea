from typing import Any

CAPSULE: Any
ADDRESS: int
VERSION: int
