"""What the plots show: the data along an x, a tail's curves, a sweep of fractions."""
