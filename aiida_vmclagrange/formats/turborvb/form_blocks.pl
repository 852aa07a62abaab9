# Sums TurboRVB's records over blocks, one record in memory at a time, and then deletes them.
# A row of the output is: generations, sum of w, and the sums of w times every further field.
# No module is loaded, so the smallest Perl that a distribution ships will do.

my ($records_name, $blocks_name, $warm_up, $shortest, $most) = @ARGV;

open(my $records, '<:raw', $records_name) or exit;
# Fortran puts the length of a record before and after it.
read($records, my $marker, 4) == 4 or exit;
my $stride = unpack('l', $marker) + 8;

# Counted from the file, because a run that reaches its time limit has fewer than planned.
my $generations = int((-s $records) / $stride) - $warm_up;
my $blocks = int($generations / $shortest);
$blocks = $most if $blocks > $most;

open(my $output, '>:raw', "$blocks_name.part") or die "$blocks_name.part: $!\n";
seek($records, $warm_up * $stride, 0);
my $done = 0;
for my $block (1 .. $blocks) {
    my ($length, $total, @sums) = (int($generations * $block / $blocks) - $done, 0);
    for (1 .. $length) {
        read($records, my $record, $stride) == $stride or die "$records_name ends within a record\n";
        my (undef, $weight, @fields) = unpack('d*', substr($record, 4, -4));
        my $column = 0;
        $sums[$column++] += $weight * $_ for @fields;
        $total += $weight;
    }
    print $output pack('d<*', $length, $total, @sums);
    $done += $length;
}
close($output) or die "$blocks_name.part: $!\n";
rename("$blocks_name.part", $blocks_name) or die "$blocks_name: $!\n";
unlink($records_name);
