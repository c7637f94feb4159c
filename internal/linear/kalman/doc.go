// Package kalman is the Kalman filter and smoother for the random part of a field, which the API calls a discrepancy.
// Package design turns readings into a [Record] of frames, each the readings at one time, and package lsq solves the
// least-squares problem that the filter makes of them.
//
// # Model
//
// Vectors are rows, so every product is the transpose of the textbook's, and a matrix holds many vectors at once.
// Every variance is in units of σ², the variance of the white noise. With the state x and the readings y of a frame,
//
//	x ← xT + η,             η ~ N(0, Q)   from one frame to the next, with x ~ N(0, P₀) at time 0, the origin
//	y = xZᵀ + βXᵀ + ε,      ε ~ N(0, I)   at each frame.
//
// The coefficients β are the initial and the static amplitudes of the modes, and the effects of the covariates. The
// state has these blocks, where a site is a place that is read repeatedly:
//
//	a  the forced amplitude of each mode    a′ = −λa + f
//	f  its forcing, if that has a memory τ  τf′ = −f + white noise; with no memory, f is the white noise
//	d  the drift of each site               an Ornstein–Uhlenbeck process, correlated between the sites
//	s  the constant of each site
//
// The drifts and the constants are the local terms. Ψ is the block of Z that multiplies the amplitudes.
//
// # Recursions
//
// Predict (transition.go) moves the mean x and the covariance P of the state to the next frame:
//
//	x ← xT,   P ← TᵀPT + Q.
//
// Update (gain.go) conditions them on the frame. It works with the Cholesky factor L of the covariance F of the
// innovation v, so the Kalman gain K = PZᵀF⁻¹ appears as WᵀL⁻¹:
//
//	v = y − xZᵀ,   F = ZPZᵀ + I = LLᵀ,   e = vL⁻ᵀ,   W = L⁻¹ZP,
//	x ← x + eW,    P ← P − WᵀW.
//
// Smooth (gain.go, transition.go) runs backward from r = 0 and N = 0. The adjoint r is the weighted sum of the later
// innovations, and N is its variance. This is the modified Bryson–Frazier smoother, which never inverts P:
//
//	u = (e − rWᵀ)L⁻¹,   r ← r + uZ,   N ← ZᵀF⁻¹Z + (I − KZ)ᵀN(I − KZ)   at a frame,
//	r ← rTᵀ,            N ← TNTᵀ                                        back to the frame before.
//
// At any time, the smoothed state then has the mean x + rP and the covariance P − PNP.
//
// # Uses
//
// The gains do not depend on the readings, so a [Filter] runs each column of X through the same recursion as y. This
// is the augmented Kalman filter. Those columns and y are its terms, and the cross products of their whitened
// innovations e are the statistics of generalized least squares for β. Given β, a [Smoother] returns the state, its
// variance, and random draws. For a search, a [Marginal] gives the likelihood, and [Pass.Score] its derivatives.
// There V is the covariance of all the readings, and the deviance is −2 log of the likelihood.
//
// The letters Z, T, Q, P, F, K, v, u, r and N are Durbin and Koopman's, and the draws are by their simulation
// smoother.
package kalman
