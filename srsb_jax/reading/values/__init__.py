"""What a cell means: numbers, dates, periods and the names of units."""
