//go:build !purego

#include "textflag.h"

// The kernel keeps a 4×12 tile of c in V0 to V23, six vectors to a row. Each step
// loads one row of the packed panel to V24 to V29, and broadcasts one column of a.
//
// R0 steps left   R1 to R4 the rows of a   R5 column step   R6 panel   R7 c   R8 ldc

// LOAD and STORE move the row of c at R9, in halves, and go on to the next.
#define LOAD(c0, c1, c2, c3, c4, c5) \
	ADD  $48, R9, R10;                 \
	VLD1 (R9), [c0.D2, c1.D2, c2.D2];  \
	VLD1 (R10), [c3.D2, c4.D2, c5.D2]; \
	ADD  R8<<3, R9

#define STORE(c0, c1, c2, c3, c4, c5) \
	ADD  $48, R9, R10;                 \
	VST1 [c0.D2, c1.D2, c2.D2], (R9);  \
	VST1 [c3.D2, c4.D2, c5.D2], (R10); \
	ADD  R8<<3, R9

#define ROW(src, a, c0, c1, c2, c3, c4, c5) \
	VLD1R.P (src)(R5), [a.D2];   \
	VFMLA   a.D2, V24.D2, c0.D2; \
	VFMLA   a.D2, V25.D2, c1.D2; \
	VFMLA   a.D2, V26.D2, c2.D2; \
	VFMLA   a.D2, V27.D2, c3.D2; \
	VFMLA   a.D2, V28.D2, c4.D2; \
	VFMLA   a.D2, V29.D2, c5.D2

TEXT ·tileNEON(SB), NOSPLIT, $0-56
	MOVD depth+0(FP), R0
	MOVD a+8(FP), R1
	MOVD rowStep+16(FP), R9
	MOVD colStep+24(FP), R5
	MOVD panel+32(FP), R6
	MOVD c+40(FP), R7
	MOVD ldc+48(FP), R8
	ADD  R9<<3, R1, R2
	ADD  R9<<3, R2, R3
	ADD  R9<<3, R3, R4
	LSL  $3, R5
	MOVD R7, R9
	LOAD(V0, V1, V2, V3, V4, V5)
	LOAD(V6, V7, V8, V9, V10, V11)
	LOAD(V12, V13, V14, V15, V16, V17)
	LOAD(V18, V19, V20, V21, V22, V23)

step:
	VLD1.P 48(R6), [V24.D2, V25.D2, V26.D2]
	VLD1.P 48(R6), [V27.D2, V28.D2, V29.D2]
	ROW(R1, V30, V0, V1, V2, V3, V4, V5)
	ROW(R2, V31, V6, V7, V8, V9, V10, V11)
	ROW(R3, V30, V12, V13, V14, V15, V16, V17)
	ROW(R4, V31, V18, V19, V20, V21, V22, V23)
	SUBS   $1, R0
	BNE    step

	MOVD R7, R9
	STORE(V0, V1, V2, V3, V4, V5)
	STORE(V6, V7, V8, V9, V10, V11)
	STORE(V12, V13, V14, V15, V16, V17)
	STORE(V18, V19, V20, V21, V22, V23)
	RET
