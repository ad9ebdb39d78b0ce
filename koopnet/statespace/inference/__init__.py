"""The Kalman filter, the likelihood that it gives, and how that is maximised."""
