name: toy_multivalued
