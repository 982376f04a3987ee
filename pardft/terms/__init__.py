"""The terms of the Kohn-Sham energy. One file holds a term's energy, operator, forces and stress."""
