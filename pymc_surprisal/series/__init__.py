"""Surprisals without a model, from running windows."""
