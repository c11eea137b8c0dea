LANES: int
LINKS: dict[str, tuple[int | None, ...]]
BLOCK_KERNELS: int
KERNELS: dict[str, int]
