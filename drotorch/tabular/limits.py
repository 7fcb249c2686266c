"""Sizes past which input is refused, before it can exhaust the memory."""

MOST_BYTES = 2**31
MOST_COLUMNS = 100_000
MOST_CELLS = 500_000_000
MOST_CLASSES = 1000
HIGHEST_INDEX = 999_999_999


def check_bytes(count: int) -> None:
    if count > MOST_BYTES:
        raise ValueError(f"it holds more than the limit of {MOST_BYTES / 2**30:g} GiB, unpacked")


def check_shape(rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise ValueError(
            f"{columns:,} columns are past the limit of {MOST_COLUMNS:,} for dense data. "
            "Linear models take wider data from a LIBSVM file"
        )
    if rows * columns > MOST_CELLS:
        raise ValueError(f"{rows:,} rows of {columns:,} values are past the limit of {MOST_CELLS:,} values")
