mexpr tensorCreateDense [2] (lam. 0.)
