"""The built-in register maps, one TOML file each."""
