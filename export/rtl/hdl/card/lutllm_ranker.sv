// The rows of the CANDIDATES largest logits, largest first. Of equal ones the lower row comes first.
// A vector takes one cycle, and one more for each logit that passes the list's last, and is then inserted.
module lutllm_ranker
  import lutllm_parameters::*;
  import lutllm_types::*;
(
    input  logic                  clk_i,
    input  logic                  reset_i,
    input  logic                  start_i,
    input  row_t                  rows_i,
    input  logic                  valid_i,
    input  vector_t               logits_i,
    output logic                  pop_o,
    output logic                  busy_o,
    output row_t [CANDIDATES-1:0] candidates_o
);
  typedef logic [$clog2(WIDTH)-1:0] lane_t;

  // Keys order as the floats do.
  function automatic logic [31:0] key(float_t value);
    return {~value[31], value[30:0] ^ {31{value[31]}}};
  endfunction

  // Of its only bit. Each bit of the number is one wide OR, where a priority encoder would be a chain.
  function automatic lane_t number(logic [WIDTH-1:0] one_hot);
    logic [WIDTH-1:0] having;
    for (int place = 0; place < $bits(lane_t); place++) begin
      for (int i = 0; i < WIDTH; i++) having[i] = one_hot[i] && 1'(i >> place);
      number[place] = |having;
    end
  endfunction

  vector_t logits_q;
  logic [WIDTH-1:0] passed_q, lowest_q;
  logic [CANDIDATES-1:0][31:0] keys_q;
  logic [31:0] key_q;
  row_t first_q, left_q, row_q;
  logic picked_q, insert_q;

  assign pop_o = valid_i && passed_q == 0;

  always_ff @(posedge clk_i) begin
    if (insert_q) begin
      for (int i = 1; i < CANDIDATES; i++) begin
        if (key_q > keys_q[i-1]) {keys_q[i], candidates_o[i]} <= {keys_q[i-1], candidates_o[i-1]};
        else if (key_q > keys_q[i]) {keys_q[i], candidates_o[i]} <= {key_q, row_q};
      end
      if (key_q > keys_q[0]) {keys_q[0], candidates_o[0]} <= {key_q, row_q};
    end
    busy_o <= valid_i || passed_q != 0 || picked_q;
    insert_q <= picked_q;
    if (picked_q) {key_q, row_q} <= {key(logits_q[number(lowest_q)]), first_q | row_t'(number(lowest_q))};
    picked_q <= passed_q != 0;
    if (passed_q != 0) {lowest_q, passed_q} <= {passed_q & ~(passed_q - 1'b1), passed_q & passed_q - 1'b1};
    if (pop_o) begin
      for (int i = 0; i < WIDTH; i++) passed_q[i] <= (left_q >= row_t'(WIDTH) || i < int'(lane_t'(left_q))) && key(logits_i[i]) > keys_q[CANDIDATES-1];
      {logits_q, first_q, left_q} <= {logits_i, first_q + row_t'(WIDTH), left_q - row_t'(WIDTH)};
    end
    if (start_i) {keys_q, first_q, left_q} <= {$bits(keys_q)'(0), -row_t'(WIDTH), rows_i};
    if (reset_i) {passed_q, picked_q, insert_q, busy_o} <= '0;
  end
endmodule
