name: polynomial
degree: 3
