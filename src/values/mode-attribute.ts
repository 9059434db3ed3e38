/** Maps the machine modes of gcc's and clang's `mode` attribute to builtin types. */

const INTEGER_MODES = new Map(
  Object.entries({
    QI: 'char',
    byte: 'char',
    HI: 'short',
    SI: 'int',
    DI: 'long',
    word: 'long',
    pointer: 'long',
    unwind_word: 'long',
    TI: '__int128',
  }),
)
const FLOAT_MODES = new Map(
  Object.entries({
    SF: 'float',
    DF: 'double',
    XF: 'long double',
    SC: 'float _Complex',
    DC: 'double _Complex',
    XC: 'long double _Complex',
  }),
)

export function formatIntegerType(base: string, signed: boolean): string {
  if (!signed) return `unsigned ${base}`
  return base === 'char' ? 'signed char' : base
}

/** Returns `undefined` for a mode that has no builtin type, such as a vector mode. */
export function findBuiltinForMode(mode: string, signed: boolean): string | undefined {
  const base = INTEGER_MODES.get(mode)
  return base ? formatIntegerType(base, signed) : FLOAT_MODES.get(mode)
}
