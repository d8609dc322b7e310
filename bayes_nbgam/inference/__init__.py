"""What is known of the parameters: covariances, draws, tests, profiles and identification."""
