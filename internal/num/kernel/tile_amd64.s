//go:build !purego

#include "textflag.h"

// Both kernels keep a tile of c in registers, three vectors to a row. Each step
// loads one row of the packed panel and broadcasts one column of a.
//
// CX steps left   SI a   R8 row step   DX column step   BX panel   DI c   AX ldc

#define BYTES SHLQ $3, R8; SHLQ $3, DX; SHLQ $3, AX; LEAQ (R8)(R8*2), R9

#define ZERO(XOR, c0, c1, c2) XOR c0, c0, c0; XOR c1, c1, c1; XOR c2, c2, c2

#define ROW(src, a, b0, b1, b2, c0, c1, c2) \
	VBROADCASTSD src, a;    \
	VFMADD231PD  a, b0, c0; \
	VFMADD231PD  a, b1, c1; \
	VFMADD231PD  a, b2, c2

#define STORE(width, c0, c1, c2) \
	VADDPD (DI), c0, c0;          VMOVUPD c0, (DI);          \
	VADDPD (width)(DI), c1, c1;   VMOVUPD c1, (width)(DI);   \
	VADDPD (2*width)(DI), c2, c2; VMOVUPD c2, (2*width)(DI); \
	ADDQ   AX, DI

// An 8×24 tile.
TEXT ·tileAVX512(SB), NOSPLIT, $0-56
	MOVQ depth+0(FP), CX
	MOVQ a+8(FP), SI
	MOVQ rowStep+16(FP), R8
	MOVQ colStep+24(FP), DX
	MOVQ panel+32(FP), BX
	MOVQ c+40(FP), DI
	MOVQ ldc+48(FP), AX
	BYTES
	LEAQ (R8)(R8*4), R10
	LEAQ (R9)(R8*4), R11
	ZERO(VPXORQ, Z0, Z1, Z2)
	ZERO(VPXORQ, Z3, Z4, Z5)
	ZERO(VPXORQ, Z6, Z7, Z8)
	ZERO(VPXORQ, Z9, Z10, Z11)
	ZERO(VPXORQ, Z12, Z13, Z14)
	ZERO(VPXORQ, Z15, Z16, Z17)
	ZERO(VPXORQ, Z18, Z19, Z20)
	ZERO(VPXORQ, Z21, Z22, Z23)

step:
	VMOVUPD (BX), Z24
	VMOVUPD 64(BX), Z25
	VMOVUPD 128(BX), Z26
	ROW((SI), Z27, Z24, Z25, Z26, Z0, Z1, Z2)
	ROW((SI)(R8*1), Z28, Z24, Z25, Z26, Z3, Z4, Z5)
	ROW((SI)(R8*2), Z27, Z24, Z25, Z26, Z6, Z7, Z8)
	ROW((SI)(R9*1), Z28, Z24, Z25, Z26, Z9, Z10, Z11)
	ROW((SI)(R8*4), Z27, Z24, Z25, Z26, Z12, Z13, Z14)
	ROW((SI)(R10*1), Z28, Z24, Z25, Z26, Z15, Z16, Z17)
	ROW((SI)(R9*2), Z27, Z24, Z25, Z26, Z18, Z19, Z20)
	ROW((SI)(R11*1), Z28, Z24, Z25, Z26, Z21, Z22, Z23)
	ADDQ    DX, SI
	ADDQ    $192, BX
	DECQ    CX
	JNZ     step

	STORE(64, Z0, Z1, Z2)
	STORE(64, Z3, Z4, Z5)
	STORE(64, Z6, Z7, Z8)
	STORE(64, Z9, Z10, Z11)
	STORE(64, Z12, Z13, Z14)
	STORE(64, Z15, Z16, Z17)
	STORE(64, Z18, Z19, Z20)
	STORE(64, Z21, Z22, Z23)
	VZEROUPPER
	RET

// A 4×12 tile.
TEXT ·tileAVX2(SB), NOSPLIT, $0-56
	MOVQ depth+0(FP), CX
	MOVQ a+8(FP), SI
	MOVQ rowStep+16(FP), R8
	MOVQ colStep+24(FP), DX
	MOVQ panel+32(FP), BX
	MOVQ c+40(FP), DI
	MOVQ ldc+48(FP), AX
	BYTES
	ZERO(VXORPD, Y0, Y1, Y2)
	ZERO(VXORPD, Y3, Y4, Y5)
	ZERO(VXORPD, Y6, Y7, Y8)
	ZERO(VXORPD, Y9, Y10, Y11)

step:
	VMOVUPD (BX), Y12
	VMOVUPD 32(BX), Y13
	VMOVUPD 64(BX), Y14
	ROW((SI), Y15, Y12, Y13, Y14, Y0, Y1, Y2)
	ROW((SI)(R8*1), Y15, Y12, Y13, Y14, Y3, Y4, Y5)
	ROW((SI)(R8*2), Y15, Y12, Y13, Y14, Y6, Y7, Y8)
	ROW((SI)(R9*1), Y15, Y12, Y13, Y14, Y9, Y10, Y11)
	ADDQ    DX, SI
	ADDQ    $96, BX
	DECQ    CX
	JNZ     step

	STORE(32, Y0, Y1, Y2)
	STORE(32, Y3, Y4, Y5)
	STORE(32, Y6, Y7, Y8)
	STORE(32, Y9, Y10, Y11)
	VZEROUPPER
	RET

#define PUT(y) VMULPD Y15, y, y; VMOVUPD y, (DI); ADDQ AX, DI

// Each step transposes a block of 4×4, for packing a panel.
TEXT ·transposeAVX2(SB), NOSPLIT, $0-48
	MOVQ         n+0(FP), CX
	MOVQ         dst+8(FP), DI
	MOVQ         nr+16(FP), AX
	VBROADCASTSD alpha+24(FP), Y15
	MOVQ         src+32(FP), SI
	MOVQ         rowStep+40(FP), R8
	BYTES

step:
	VMOVUPD    (SI), Y0
	VMOVUPD    (SI)(R8*2), Y1
	VUNPCKLPD  (SI)(R8*1), Y0, Y2 // the even columns of rows 0 and 1
	VUNPCKHPD  (SI)(R8*1), Y0, Y3 // the odd columns of rows 0 and 1
	VUNPCKLPD  (SI)(R9*1), Y1, Y4 // the even columns of rows 2 and 3
	VUNPCKHPD  (SI)(R9*1), Y1, Y5
	VPERM2F128 $0x20, Y4, Y2, Y0
	VPERM2F128 $0x20, Y5, Y3, Y1
	VPERM2F128 $0x31, Y4, Y2, Y2
	VPERM2F128 $0x31, Y5, Y3, Y3
	PUT(Y0)
	PUT(Y1)
	PUT(Y2)
	PUT(Y3)
	ADDQ       $32, SI
	SUBQ       $4, CX
	JNZ        step
	VZEROUPPER
	RET

// Each row of dst becomes alpha times the same row of src, for packing a panel or scaling a block in place.
TEXT ·scaleRowsAVX2(SB), NOSPLIT, $0-56
	MOVQ         rows+0(FP), BX
	MOVQ         cols+8(FP), CX
	MOVQ         dst+16(FP), DI
	MOVQ         dstStep+24(FP), DX
	VBROADCASTSD alpha+32(FP), Y15
	MOVQ         src+40(FP), SI
	MOVQ         srcStep+48(FP), R8

row:
	XORQ AX, AX

step:
	VMULPD  (SI)(AX*8), Y15, Y0
	VMOVUPD Y0, (DI)(AX*8)
	ADDQ    $4, AX
	CMPQ    AX, CX
	JLT     step

	LEAQ (DI)(DX*8), DI
	LEAQ (SI)(R8*8), SI
	DECQ BX
	JNZ  row
	VZEROUPPER
	RET
