// Prints the time to load a header, in ms. Whether the build cache is warm is up to the caller.
import { load } from 'memvet'

const start = performance.now()
const lib = await load({ header: process.argv[2] })
console.log(performance.now() - start)
lib.$.close()
