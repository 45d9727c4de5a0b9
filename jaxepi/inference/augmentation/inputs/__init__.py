"""From a user's series and priors to a possible outbreak."""
