"""Tests of what residuals share. They know only arrays."""
