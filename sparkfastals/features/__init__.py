"""From the columns of a feature table to numbers: what each holds, and its encoding."""
