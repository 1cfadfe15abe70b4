"""Search spaces and Optuna studies. Importing this package does not import Optuna. Internal."""
