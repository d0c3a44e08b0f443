"""Remedies that name a method before any fit, when only the options or the kind of data are known."""

GIVE_AUTO = "Give --method auto, which measures the data and chooses."
FOR_AMOUNTS = "For an outcome that is not a count, give --method auto."
FOR_UNKNOWN_ZEROS = "Only --method polyads can do without the zero cells."
FOR_TOO_MANY_ZEROS = "--method polyads, which lists no zeros"
FOR_ROUNDED_COUNTS = "give --method auto, or debiased, which needs only their mean to be right"
FLOOR_NEEDS = "--method polyads and --model poisson"
"""What `--min-count` needs."""
HEAP_IS_HARMLESS = "That is too little to move --method debiased or ppml."


def rounded(number: float, digits: int) -> str:
    """To so many digits, and never as 7.84e+03."""
    return f"{float(f'{number:.{digits}g}'):,.15g}"
