"""What every other part builds on: problems, solutions, errors, argument checks and facts about the machine."""
