import * as fc from 'fast-check'
import { expect, test } from 'vitest'
import { openC } from '../helpers/index.js'

const narrowToNumber = (value) => (Number.isSafeInteger(Number(value)) ? Number(value) : value)

function createIntegerArbitrary(bits, signed) {
  const [min, max] = signed ? [-(2n ** BigInt(bits - 1)), 2n ** BigInt(bits - 1) - 1n] : [0n, 2n ** BigInt(bits) - 1n]
  const edges = [min, max, 2n ** 31n, 2n ** 32n - 1n, 2n ** 53n].filter((value) => value >= min && value <= max)
  return fc.oneof(fc.constantFrom(...edges), fc.bigInt({ min, max })).map(narrowToNumber)
}

const createFloatArbitrary = (any) => fc.oneof(fc.constantFrom(-0, Number.NaN, Number.POSITIVE_INFINITY), any)
const createScalarType = (type, values) => ({
  declare: (name) => `${type} ${name}`,
  copy: (path) => `to${path} = from${path};`,
  values,
})

const scalars = fc.constantFrom(
  ...[8, 16, 32, 64].flatMap((bits) => [
    createScalarType(`int${bits}_t`, createIntegerArbitrary(bits, true)),
    createScalarType(`uint${bits}_t`, createIntegerArbitrary(bits, false)),
  ]),
  createScalarType('bool', fc.boolean()),
  createScalarType('float', createFloatArbitrary(fc.float())),
  createScalarType('double', createFloatArbitrary(fc.double())),
  createScalarType('long double', createFloatArbitrary(fc.double())),
)
const bitFields = fc.tuple(fc.integer({ min: 1, max: 64 }), fc.boolean()).map(([bits, signed]) => ({
  ...createScalarType('', createIntegerArbitrary(bits, signed)),
  declare: (name) => `${signed ? 'signed' : 'unsigned'} ${bits > 32 ? 'long long' : 'int'} ${name} : ${bits}`,
}))

const { record } = fc.letrec((tie) => ({
  type: fc.oneof({ maxDepth: 3, depthIdentifier: 'type' }, scalars, scalars, tie('array'), tie('record')),
  array: fc.tuple(tie('type'), fc.integer({ min: 1, max: 3 })).map(([element, length]) => ({
    declare: (name) => element.declare(`${name}[${length}]`),
    copy: (path) => Array.from({ length }, (_, index) => element.copy(`${path}[${index}]`)).join(' '),
    values: fc.array(element.values, { minLength: length, maxLength: length }),
  })),
  record: fc
    .tuple(
      fc.array(fc.oneof(tie('type'), tie('type'), bitFields), { minLength: 1, maxLength: 5 }),
      fc.constantFrom('', '', '__attribute__((packed))', '__attribute__((aligned(32)))'),
    )
    .map(([fields, attribute]) => ({
      declare: (name) =>
        `struct ${attribute} { ${fields.map((field, index) => `${field.declare(`f${index}`)};`).join(' ')} } ${name}`,
      copy: (path) => fields.map((field, index) => field.copy(`${path}.f${index}`)).join(' '),
      values: fc.record(Object.fromEntries(fields.map((field, index) => [`f${index}`, field.values])), {
        noNullPrototype: true,
      }),
    })),
}))

test.each(['memcheck', 'asan', 'none'])(
  'generated structs survive a member-by-member copy in C, under %s',
  async (checker) => {
    const types = await fc.sample(record, { seed: 7, numRuns: 40 })
    // C copies by member name into zeroed memory, so a value that memvet wrote at a wrong offset would be lost.
    const code = types.map(
      (type, index) => `typedef ${type.declare(`t${index}`)};
      t${index} copy${index}(t${index} from) { t${index} to; memset(&to, 0, sizeof to); ${type.copy('')} return to; }
      void copy_into${index}(t${index} *out, const t${index} *in) { *out = copy${index}(*in); }`,
    )
    const lib = await openC(code.join('\n'), { checker })
    for (const [index, { values }] of types.entries()) {
      const property = fc.property(values, (value) => {
        const out = {}
        lib[`copy_into${index}`](out, lib.$.new(`t${index}`, value))
        expect([lib[`copy${index}`](value), out]).toEqual([value, value])
      })
      await fc.assert(property, { seed: 11, numRuns: 12 })
    }
  },
)
