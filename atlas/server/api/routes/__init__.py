"""The handlers of the HTTP routes, in a module for each group of paths.

A module lists its routes in `ROUTES`, and may have an `install(app, node)` for what must live as long as the
server. A new module must be added to `_MODULES` in `server/api/__init__.py`.
"""
