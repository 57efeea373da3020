"""Every plant of the project, designed with default settings and tested against stored optima."""
