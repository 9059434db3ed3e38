/** Decodes the length of each x86-64 instruction, and its relative branch target or RIP-relative displacement. */

export interface Instruction {
  start: number
  end: number
  /** A `slotCall` is a RIP-relative indirect call. A `fixed` instruction cannot be relocated. */
  kind: 'plain' | 'call' | 'slotCall' | 'jump' | 'branch' | 'fixed'
  /** The first opcode byte after any escape bytes. */
  opcode: number
  /** The target offset of a direct call, jump or branch. */
  target?: number
  /** The offset of the 32-bit displacement, if the instruction has a RIP-relative operand. */
  displacementOffset?: number
}

/**
 * The operand format of each opcode, in rows of 16. `m` is a ModRM operand; `1`, `2`, `3` and `8` are immediates of
 * that many bytes. `z` is 2 or 4 bytes by operand size, and `v` may also be 8. `B` and `Z` are a ModRM operand followed
 * by `1` or `z`; `t` and `T` are the same for `test`, and `m` for the rest of its group. `j` and `J` are rel8 and
 * rel32. `.` is no operand, and `?` is an invalid opcode.
 */
const ONE_BYTE_OPCODE_MAP = [
  ...['mmmm1z??mmmm1z??', 'mmmm1z??mmmm1z??', 'mmmm1z??mmmm1z??', 'mmmm1z??mmmm1z??'],
  ...['????????????????', '................', '???m????zZ1B....', 'jjjjjjjjjjjjjjjj'],
  ...['BZ?Bmmmmmmmmmmmm', '..........?.....', '8888....1z......', '11111111vvvvvvvv'],
  ...['BB2.??BZ3.2..1?.', 'mmmm???.mmmmmmmm', 'jjjj1111JJ?j....', '?.??..tT......mm'],
].join('')
const TWO_BYTE_OPCODE_MAP = [
  ...['mmmm?.....?.?m.B', 'mmmmmmmmmmmmmmmm', 'mmmm????mmmmmmmm', '........????????'],
  ...['mmmmmmmmmmmmmmmm', 'mmmmmmmmmmmmmmmm', 'mmmmmmmmmmmmmmmm', 'BBBBmmm.mmmmmmmm'],
  ...['JJJJJJJJJJJJJJJJ', 'mmmmmmmmmmmmmmmm', '...mBm??...mBmmm', 'mmmmmmmmmmBmmmmm'],
  ...['mmBmBBBm........', 'mmmmmmmmmmmmmmmm', 'mmmmmmmmmmmmmmmm', 'mmmmmmmmmmmmmmmm'],
].join('')
const LEGACY_PREFIXES = [0x26, 0x2e, 0x36, 0x3e, 0x64, 0x65, 0x66, 0x67, 0xf0, 0xf2, 0xf3]
const OPERAND_SIZE_PREFIX = 0x66
const [ESCAPE, VEX2, VEX3, EVEX] = [0x0f, 0xc5, 0xc4, 0x62]
const [CALL, JUMP, SHORT_JUMP, GROUP_5] = [0xe8, 0xe9, 0xeb, 0xff]

/** Returns the opcode map, from 0 (one-byte opcodes) to 3 (after `0f 3a`), and the offset of the opcode byte. */
function findOpcode(code: Buffer, offset: number): { opcodeMap: number; offset: number } {
  const next = code[offset + 1] ?? 0
  if (code[offset] === VEX2) return { opcodeMap: 1, offset: offset + 2 }
  if (code[offset] === VEX3) return { opcodeMap: next & 31, offset: offset + 3 }
  if (code[offset] === EVEX) return { opcodeMap: next & 7, offset: offset + 4 }
  if (code[offset] !== ESCAPE) return { opcodeMap: 0, offset }
  return next === 0x38 || next === 0x3a
    ? { opcodeMap: next === 0x38 ? 2 : 3, offset: offset + 2 }
    : { opcodeMap: 1, offset: offset + 1 }
}

function getModrmLength(modrm: number, sib: number): number {
  const [mode, base] = [modrm >> 6, modrm & 7]
  if (mode === 3) return 1
  const hasSib = base === 4
  const hasNoBase = mode === 0 && (hasSib ? sib & 7 : base) === 5
  return 1 + Number(hasSib) + (mode === 2 || hasNoBase ? 4 : mode)
}

function isRipRelative(modrm: number): boolean {
  return (modrm & 0xc7) === 5
}

function classifyInstruction(
  opcodeMap: number,
  opcode: number,
  operandFormat: string,
  modrm: number,
): Instruction['kind'] {
  const isIndirectCall = opcodeMap === 0 && opcode === GROUP_5 && ((modrm >> 3) & 7) === 2
  // A relocated call would push an island address as its return address, unless it can be rewritten as a jump.
  if (isIndirectCall) return isRipRelative(modrm) ? 'slotCall' : 'fixed'
  if (opcodeMap === 0 && opcode === CALL) return 'call'
  if (opcodeMap === 0 && (opcode === JUMP || opcode === SHORT_JUMP)) return 'jump'
  // `loop` has no rel32 form.
  if (opcodeMap === 0 && operandFormat === 'j' && opcode >= 0xe0) return 'fixed'
  return operandFormat === 'j' || operandFormat === 'J' ? 'branch' : 'plain'
}

function decodeInstruction(code: Buffer, start: number): Instruction | undefined {
  let prefixEnd = start
  while (LEGACY_PREFIXES.includes(code[prefixEnd] ?? 0)) prefixEnd++
  const hasRex = (code[prefixEnd] ?? 0) >> 4 === 4
  const hasRexW = hasRex && ((code[prefixEnd] ?? 0) & 8) !== 0
  const operandSize = !hasRexW && code.subarray(start, prefixEnd).includes(OPERAND_SIZE_PREFIX) ? 2 : 4
  const { opcodeMap, offset } = findOpcode(code, prefixEnd + Number(hasRex))
  const [opcode = 0, modrm = 0, sib = 0] = code.subarray(offset, offset + 3)
  const operandFormat = [ONE_BYTE_OPCODE_MAP[opcode], TWO_BYTE_OPCODE_MAP[opcode], 'm', 'B'][opcodeMap] ?? '?'
  const opcodeExtension = (modrm >> 3) & 7
  const isTest = Number(opcodeExtension < 2)
  const immediateSizes: Record<string, number> = {
    z: operandSize,
    Z: operandSize,
    v: hasRexW ? 8 : operandSize,
    B: 1,
    j: 1,
    J: 4,
    t: isTest,
    T: operandSize * isTest,
  }
  const immediateSize = immediateSizes[operandFormat] ?? (Number(operandFormat) || 0)
  const hasModrm = 'mBZtT'.includes(operandFormat)
  const end = offset + 1 + (hasModrm ? getModrmLength(modrm, sib) : 0) + immediateSize
  if (operandFormat === '?' || end > code.length) return undefined
  return {
    start,
    end,
    kind: classifyInstruction(opcodeMap, opcode, operandFormat, modrm),
    opcode,
    target: 'jJ'.includes(operandFormat) ? end + code.readIntLE(end - immediateSize, immediateSize) : undefined,
    displacementOffset: hasModrm && isRipRelative(modrm) ? offset + 2 : undefined,
  }
}

/** Offsets are relative to the start of `code`. Decoding stops at the first invalid instruction. */
export function decodeInstructions(code: Buffer): Instruction[] {
  const instructions: Instruction[] = []
  for (let next = decodeInstruction(code, 0); next; next = decodeInstruction(code, next.end)) instructions.push(next)
  return instructions
}
