"""The engines that run cells and circuits. `registry` names them, and `interface` binds them."""
