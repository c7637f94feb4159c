//go:build !purego

#include "textflag.h"

// In each loop AX counts elements up to CX, a positive multiple of the step.

#define NEXT(step) ADDQ $step, AX; CMPQ AX, CX; JLT loop

#define DOT(offset, x, sum) VMOVUPD offset(SI)(AX*8), x; VFMADD231PD offset(DX)(AX*8), x, sum

TEXT ·dotLoop(SB), NOSPLIT, $0-32
	MOVQ   n+0(FP), CX
	MOVQ   x+8(FP), SI
	MOVQ   y+16(FP), DX
	XORQ   AX, AX
	VXORPD Y0, Y0, Y0
	VXORPD Y1, Y1, Y1
	VXORPD Y2, Y2, Y2
	VXORPD Y3, Y3, Y3

loop:
	PREFETCHT1 4096(SI)(AX*8) // the hardware does not look past the end of a page
	PREFETCHT1 4160(SI)(AX*8)
	DOT(0, Y4, Y0)
	DOT(32, Y5, Y1)
	DOT(64, Y6, Y2)
	DOT(96, Y7, Y3)
	NEXT(16)

	VADDPD       Y1, Y0, Y0
	VADDPD       Y3, Y2, Y2
	VADDPD       Y2, Y0, Y0
	VEXTRACTF128 $1, Y0, X1
	VADDPD       X1, X0, X0
	VHADDPD      X0, X0, X0
	VZEROUPPER
	MOVSD        X0, ret+24(FP)
	RET

TEXT ·axpyLoop(SB), NOSPLIT, $0-32
	MOVQ         n+0(FP), CX
	MOVQ         dst+8(FP), DI
	VBROADCASTSD alpha+16(FP), Y0
	MOVQ         x+24(FP), SI
	XORQ         AX, AX

loop:
	VMOVUPD     (DI)(AX*8), Y1
	VFMADD231PD (SI)(AX*8), Y0, Y1
	VMOVUPD     Y1, (DI)(AX*8)
	NEXT(4)
	VZEROUPPER
	RET

TEXT ·mulLoop(SB), NOSPLIT, $0-32
	MOVQ n+0(FP), CX
	MOVQ dst+8(FP), DI
	MOVQ x+16(FP), SI
	MOVQ y+24(FP), DX
	XORQ AX, AX

loop:
	VMOVUPD (SI)(AX*8), Y0
	VMULPD  (DX)(AX*8), Y0, Y0
	VMOVUPD Y0, (DI)(AX*8)
	NEXT(4)
	VZEROUPPER
	RET

TEXT ·addMulLoop(SB), NOSPLIT, $0-32
	MOVQ n+0(FP), CX
	MOVQ dst+8(FP), DI
	MOVQ x+16(FP), SI
	MOVQ y+24(FP), DX
	XORQ AX, AX

loop:
	VMOVUPD     (DI)(AX*8), Y1
	VMOVUPD     (SI)(AX*8), Y0
	VFMADD231PD (DX)(AX*8), Y0, Y1
	VMOVUPD     Y1, (DI)(AX*8)
	NEXT(4)
	VZEROUPPER
	RET

TEXT ·rotateLoop(SB), NOSPLIT, $0-40
	MOVQ n+0(FP), CX
	MOVQ x+8(FP), DI
	MOVQ y+16(FP), BX
	MOVQ c+24(FP), SI
	MOVQ s+32(FP), DX
	XORQ AX, AX

loop:
	VMOVUPD      (DI)(AX*8), Y0
	VMOVUPD      (BX)(AX*8), Y1
	VMULPD       (SI)(AX*8), Y0, Y2
	VMULPD       (SI)(AX*8), Y1, Y3
	VFNMADD231PD (DX)(AX*8), Y1, Y2
	VFMADD231PD  (DX)(AX*8), Y0, Y3
	VMOVUPD      Y2, (DI)(AX*8)
	VMOVUPD      Y3, (BX)(AX*8)
	NEXT(4)
	VZEROUPPER
	RET

#define HORNER(k) VBROADCASTSD (8*k)(BX), Y4; VFMADD213PD Y4, Y0, Y3

TEXT ·decayLoop(SB), NOSPLIT, $0-48
	MOVQ         n+0(FP), CX
	MOVQ         dst+8(FP), DI
	MOVQ         x+16(FP), SI
	VBROADCASTSD slope+24(FP), Y8
	MOVQ         t+32(FP), DX
	MOVQ         table+40(FP), BX
	VBROADCASTSD (BX), Y9
	VBROADCASTSD 8(BX), Y10
	VBROADCASTSD 16(BX), Y11
	VBROADCASTSD 24(BX), Y12
	VBROADCASTSD 32(BX), Y13
	XORQ         AX, AX

loop:
	VMULPD       (DX)(AX*8), Y8, Y0
	VCMPPD       $0x0d, Y9, Y0, Y5  // lanes that are not extinct
	VMAXPD       Y9, Y0, Y0
	VMOVAPD      Y11, Y1
	VFMADD231PD  Y10, Y0, Y1
	VSUBPD       Y11, Y1, Y2        // n
	VFNMADD231PD Y12, Y2, Y0
	VFNMADD231PD Y13, Y2, Y0        // r
	VPSLLQ       $52, Y1, Y1        // 2ⁿ
	VBROADCASTSD 40(BX), Y3
	HORNER(6); HORNER(7); HORNER(8); HORNER(9); HORNER(10); HORNER(11); HORNER(12)
	HORNER(13); HORNER(14); HORNER(15); HORNER(16); HORNER(17); HORNER(17)
	VMULPD       Y1, Y3, Y3
	VMULPD       (SI)(AX*8), Y3, Y3
	VANDPD       Y5, Y3, Y3
	VMOVUPD      Y3, (DI)(AX*8)
	NEXT(4)
	VZEROUPPER
	RET
