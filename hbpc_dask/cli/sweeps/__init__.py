"""The members of ``hbpc sweep``, from ranges and tables."""
