"""One module a subcommand. Heavy imports stay inside functions, so that help is instant."""
