def pytest_configure(config):
    # Many tests score far-out values on purpose, to check the model's own probabilities there.
    config.addinivalue_line("filterwarnings", "ignore:tail='assumed' flags .* too narrow")
