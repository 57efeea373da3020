"""A policy connected to a plant's OPC UA server, and a simulated plant to try that on."""
