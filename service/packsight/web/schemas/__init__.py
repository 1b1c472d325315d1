"""The bodies of the API's requests and responses, with a description of each field.

Request bodies are validated against these models. Responses are only documented by them: see
`packsight.web.openapi.documented_as`.
"""
