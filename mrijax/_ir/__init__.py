"""A traced function as a flat program, with what is known of each primitive and its cost."""
