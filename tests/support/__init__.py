"""What the tests share: the back ends, problems, and optimality conditions computed without the library."""
