"""Read what users hand over: the model, its data and labels, and the posterior."""
