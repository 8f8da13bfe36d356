"""Live planning: builds a problem from the site's state, has it solved, and turns the plan into control targets."""
