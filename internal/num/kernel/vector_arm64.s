//go:build !purego

#include "textflag.h"

// In each loop R0 counts down the elements that are left. Go's assembler has no vector
// arithmetic but the fused multiply-add, so a product is added to zero.

#define NEXT(step) SUBS $step, R0; BGT loop

// Each macro works on four elements, in two registers.
#define PEEK(from, a0, a1) VLD1 (from), [a0.D2, a1.D2]
#define READ(from, a0, a1) VLD1.P 32(from), [a0.D2, a1.D2]
#define WRITE(a0, a1, to) VST1.P [a0.D2, a1.D2], 32(to)
#define ZERO(a0, a1) VMOVI $0, a0.B16; VMOVI $0, a1.B16
#define COPY(a, c0, c1) VMOV a.B16, c0.B16; VMOV a.B16, c1.B16
#define ADDMUL(a0, a1, b0, b1, c0, c1) VFMLA a0.D2, b0.D2, c0.D2; VFMLA a1.D2, b1.D2, c1.D2
#define SUBMUL(a0, a1, b0, b1, c0, c1) VFMLS a0.D2, b0.D2, c0.D2; VFMLS a1.D2, b1.D2, c1.D2
#define PRODUCT(a0, a1, b0, b1, c0, c1) ZERO(c0, c1); ADDMUL(a0, a1, b0, b1, c0, c1)

#define DOT(s0, s1) READ(R1, V16, V17); READ(R2, V18, V19); ADDMUL(V16, V17, V18, V19, s0, s1)

TEXT ·dotLoop(SB), NOSPLIT, $0-32
	MOVD n+0(FP), R0
	MOVD x+8(FP), R1
	MOVD y+16(FP), R2
	ZERO(V0, V1)
	ZERO(V2, V3)
	ZERO(V4, V5)
	ZERO(V6, V7)

loop:
	DOT(V0, V1)
	DOT(V2, V3)
	DOT(V4, V5)
	DOT(V6, V7)
	NEXT(16)

	FMOVD $1.0, F16
	VDUP  V16.D[0], V16.D2
	ADDMUL(V16, V16, V4, V5, V0, V1)
	ADDMUL(V16, V16, V6, V7, V2, V3)
	ADDMUL(V16, V16, V2, V3, V0, V1)
	VFMLA V16.D2, V1.D2, V0.D2
	VDUP  V0.D[1], V1.D2
	FADDD F1, F0
	FMOVD F0, ret+24(FP)
	RET

TEXT ·axpyLoop(SB), NOSPLIT, $0-32
	MOVD  n+0(FP), R0
	MOVD  dst+8(FP), R1
	FMOVD alpha+16(FP), F4
	MOVD  x+24(FP), R2
	VDUP  V4.D[0], V4.D2

loop:
	PEEK(R1, V0, V1)
	READ(R2, V2, V3)
	ADDMUL(V4, V4, V2, V3, V0, V1)
	WRITE(V0, V1, R1)
	NEXT(4)
	RET

TEXT ·mulLoop(SB), NOSPLIT, $0-32
	MOVD n+0(FP), R0
	MOVD dst+8(FP), R1
	MOVD x+16(FP), R2
	MOVD y+24(FP), R3

loop:
	READ(R2, V2, V3)
	READ(R3, V4, V5)
	PRODUCT(V2, V3, V4, V5, V0, V1)
	WRITE(V0, V1, R1)
	NEXT(4)
	RET

TEXT ·addMulLoop(SB), NOSPLIT, $0-32
	MOVD n+0(FP), R0
	MOVD dst+8(FP), R1
	MOVD x+16(FP), R2
	MOVD y+24(FP), R3

loop:
	PEEK(R1, V0, V1)
	READ(R2, V2, V3)
	READ(R3, V4, V5)
	ADDMUL(V2, V3, V4, V5, V0, V1)
	WRITE(V0, V1, R1)
	NEXT(4)
	RET

TEXT ·rotateLoop(SB), NOSPLIT, $0-40
	MOVD n+0(FP), R0
	MOVD x+8(FP), R1
	MOVD y+16(FP), R2
	MOVD c+24(FP), R3
	MOVD s+32(FP), R4

loop:
	PEEK(R1, V0, V1)
	PEEK(R2, V2, V3)
	READ(R3, V4, V5)
	READ(R4, V6, V7)
	PRODUCT(V0, V1, V4, V5, V8, V9)
	SUBMUL(V2, V3, V6, V7, V8, V9)   // xc − ys
	PRODUCT(V2, V3, V4, V5, V10, V11)
	ADDMUL(V0, V1, V6, V7, V10, V11) // yc + xs
	WRITE(V8, V9, R1)
	WRITE(V10, V11, R2)
	NEXT(4)
	RET

// HORNER takes the polynomial in p one step further, to q. Its argument is in V0 and V1.
#define HORNER(coefficient, p0, p1, q0, q1) COPY(coefficient, q0, q1); ADDMUL(V0, V1, p0, p1, q0, q1)
#define TWO_STEPS(first, second) HORNER(first, V6, V7, V8, V9); HORNER(second, V8, V9, V6, V7)
#define CONSTANTS(a, b, c) VLD3R.P 24(R4), [a.D2, b.D2, c.D2]

// V14 to V31 hold the table.
TEXT ·decayLoop(SB), NOSPLIT, $0-48
	MOVD  n+0(FP), R0
	MOVD  dst+8(FP), R1
	MOVD  x+16(FP), R2
	FMOVD slope+24(FP), F12
	MOVD  t+32(FP), R3
	MOVD  table+40(FP), R4
	VDUP  V12.D[0], V12.D2
	MOVD  $(1<<63), R5
	VDUP  R5, V13.D2 // the sign bit
	CONSTANTS(V14, V15, V16)
	CONSTANTS(V17, V18, V19)
	CONSTANTS(V20, V21, V22)
	CONSTANTS(V23, V24, V25)
	CONSTANTS(V26, V27, V28)
	CONSTANTS(V29, V30, V31)

loop:
	READ(R3, V2, V3)
	PRODUCT(V12, V12, V2, V3, V0, V1) // the exponent
	VMOV   V0.B16, V10.B16
	VMOV   V1.B16, V11.B16
	SUBMUL(V31, V31, V14, V14, V10, V11)
	VCMTST V13.D2, V10.D2, V10.D2     // the lanes that are extinct
	VCMTST V13.D2, V11.D2, V11.D2
	COPY(V16, V2, V3)
	ADDMUL(V15, V15, V0, V1, V2, V3)
	VMOV   V2.B16, V4.B16
	VMOV   V3.B16, V5.B16
	SUBMUL(V31, V31, V16, V16, V4, V5) // n
	SUBMUL(V17, V17, V4, V5, V0, V1)
	SUBMUL(V18, V18, V4, V5, V0, V1)   // r
	VSHL   $52, V2.D2, V2.D2           // 2ⁿ
	VSHL   $52, V3.D2, V3.D2

	HORNER(V20, V19, V19, V6, V7)
	TWO_STEPS(V21, V22)
	TWO_STEPS(V23, V24)
	TWO_STEPS(V25, V26)
	TWO_STEPS(V27, V28)
	TWO_STEPS(V29, V30)
	TWO_STEPS(V31, V31)
	PRODUCT(V2, V3, V6, V7, V0, V1)
	READ(R2, V2, V3)
	PRODUCT(V0, V1, V2, V3, V4, V5)
	ZERO(V0, V1)
	VBIT V10.B16, V0.B16, V4.B16
	VBIT V11.B16, V1.B16, V5.B16
	WRITE(V4, V5, R1)
	NEXT(4)
	RET
