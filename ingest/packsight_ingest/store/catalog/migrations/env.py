"""Run migrations inside the transaction that the catalog has opened."""

from alembic import context

context.configure(connection=context.config.attributes["connection"], transactional_ddl=True)
# A new catalog passes through every migration too, so they cannot tell it from an old one by themselves.
context.config.attributes["is_new"] = context.get_context().get_current_revision() is None
context.run_migrations()
