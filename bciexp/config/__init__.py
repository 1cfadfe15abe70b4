"""The experiment file: its text, its typed form, its schema, and drafts of it. Internal."""
