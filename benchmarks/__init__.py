"""Each table in the docs has one script here. Run it from the project's root: python -m benchmarks.NAME"""
