name: neutralisation
