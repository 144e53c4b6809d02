"""The steps of a binomial lattice in compiled code. Begin with `rollback`, which calls them."""
