-- Densities, and draws that inference does not see.

include "math.mc"

let bernoulliLogPmf = lam p. lam x. logObserve (Bernoulli p) x
let bernoulliPmf = lam p. lam x. exp (bernoulliLogPmf p x)
let bernoulliSample = lam p. drawUnweighted (Bernoulli p)

let betaLogPdf = lam a. lam b. lam x. logObserve (Beta a b) x
let betaPdf = lam a. lam b. lam x. exp (betaLogPdf a b x)
let betaSample = lam a. lam b. drawUnweighted (Beta a b)

let binomialLogPmf = lam p. lam n. lam x. logObserve (Binomial n p) x
let binomialPmf = lam p. lam n. lam x. exp (binomialLogPmf p n x)
let binomialSample = lam p. lam n. drawUnweighted (Binomial n p)

let categoricalLogPmf = lam ps. lam x. logObserve (Categorical ps) x
let categoricalPmf = lam ps. lam x. exp (categoricalLogPmf ps x)
let categoricalSample = lam ps. drawUnweighted (Categorical ps)

let chi2LogPdf = lam df. lam x. logObserve (Chi2 df) x
let chi2Pdf = lam df. lam x. exp (chi2LogPdf df x)
let chi2Sample = lam df. drawUnweighted (Chi2 df)

let dirichletLogPdf = lam alphas. lam x. logObserve (Dirichlet alphas) x
let dirichletPdf = lam alphas. lam x. exp (dirichletLogPdf alphas x)
let dirichletSample = lam alphas. drawUnweighted (Dirichlet alphas)

let exponentialLogPdf = lam rate. lam x. logObserve (Exponential rate) x
let exponentialPdf = lam rate. lam x. exp (exponentialLogPdf rate x)
let exponentialSample = lam rate. drawUnweighted (Exponential rate)

let gammaLogPdf = lam shape. lam scale. lam x. logObserve (Gamma shape scale) x
let gammaPdf = lam shape. lam scale. lam x. exp (gammaLogPdf shape scale x)
let gammaSample = lam shape. lam scale. drawUnweighted (Gamma shape scale)

let gaussianLogPdf = lam mu. lam sigma. lam x. logObserve (Gaussian mu sigma) x
let gaussianPdf = lam mu. lam sigma. lam x. exp (gaussianLogPdf mu sigma x)
let gaussianSample = lam mu. lam sigma. drawUnweighted (Gaussian mu sigma)

let geometricLogPmf = lam p. lam x. logObserve (Geometric p) x
let geometricPmf = lam p. lam x. exp (geometricLogPmf p x)
let geometricSample = lam p. drawUnweighted (Geometric p)

let poissonLogPmf = lam rate. lam x. logObserve (Poisson rate) x
let poissonPmf = lam rate. lam x. exp (poissonLogPmf rate x)
let poissonSample = lam rate. drawUnweighted (Poisson rate)

let uniformContinuousLogPdf = lam a. lam b. lam x. logObserve (Uniform a b) x
let uniformContinuousPdf = lam a. lam b. lam x. exp (uniformContinuousLogPdf a b x)
let uniformContinuousSample = lam a. lam b. drawUnweighted (Uniform a b)

let uniformDiscreteLogPdf = lam a. lam b. lam x. logObserve (UniformDiscrete a b) x
let uniformDiscretePdf = lam a. lam b. lam x. exp (uniformDiscreteLogPdf a b x)
let uniformDiscreteSample = lam a. lam b. drawUnweighted (UniformDiscrete a b)

let multinomialLogPmf = lam ps. lam counts. logObserve (Multinomial (foldl addi 0 counts) ps) counts
let multinomialPmf = lam ps. lam counts. exp (multinomialLogPmf ps counts)
let multinomialSample = lam ps. lam n. drawUnweighted (Multinomial n ps)

let uniformSample = lam. drawUnweighted (Uniform 0. 1.)
let setSeed = lam seed. randSetSeed seed
