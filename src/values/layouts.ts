/** Values that the compiler computed, by `layoutKey`. src/build/shim/compile-time-probe.ts generates the queries. */
export type Layouts = Record<string, number[]>

export const layoutKey = {
  /** Size, alignment, then signedness or, for a float, significand bits. */
  type: (spelling: string): string => `type ${spelling}`,
  /** The field's offset; for a bit-field, also its shift and width. */
  field: (id: string, name: string): string => `field ${id}.${name}`,
  /** A bit-field's signedness, which a compiler flag can make differ from that of its type. */
  sign: (id: string, name: string): string => `sign ${id}.${name}`,
  value: (expression: string): string => `value ${expression}`,
  /** The index of an expression's type in `INFERABLE_TYPES`, or -1. */
  inferred: (expression: string): string => `typeof ${expression}`,
}

export const BASE_INTEGER_TYPES: string[] = ['char', 'short', 'int', 'long', 'long long', '__int128']
export const INTEGER_TYPES: string[] = [
  '_Bool',
  'signed char',
  ...BASE_INTEGER_TYPES,
  ...BASE_INTEGER_TYPES.map((name) => `unsigned ${name}`),
]
export const FLOAT_TYPES: string[] = ['float', 'double', 'long double']

/** The types that memvet can recognise behind `typeof(expression)` and `auto`. */
export const INFERABLE_TYPES: string[] = [...INTEGER_TYPES, ...FLOAT_TYPES, 'void'].flatMap((name) => [
  name,
  `${name} *`,
  `const ${name} *`,
])
