"""Built-in dataset builders."""
