"""One slow step: its legs, their fast solves and Newton. Knows no slow step-size rule."""
