"""Write what leaves Packsight as a file: health reports, passports and the fleet's table."""
