mexpr infer (LightweightMCMC {keepSample = lam. true}) (lam. 1.)
