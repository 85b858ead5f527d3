"""Classical ADMM solvers, one file per problem."""
