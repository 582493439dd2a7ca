/** This replica holds other rows than most replicas do. The message names the table and the key. */
export class Diverged extends Error {}
