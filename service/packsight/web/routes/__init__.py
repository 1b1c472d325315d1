"""The routes, one module for each subject.

A route's docstring is its description in the OpenAPI document. Its name, which is its function's unless
`name` is given, is part of its operationId and is its label in the metrics, so it must not change.
"""
