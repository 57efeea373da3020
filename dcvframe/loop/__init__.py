"""The closed loop: plant, sensors and policy in many scenarios at once, with its gradient."""
