"""The Hessenberg and Schur forms of any square matrix, and its eigenvalues from them."""
