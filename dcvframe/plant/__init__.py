"""What is to be controlled: `Plant`, its declarations, scenarios and simulation."""
